"""Swap the feed-forward layers of a pretrained model for KAN layers, fine-tune, save and reload.

It needs `pip install transformers`, and downloads a MiniLM of 90 MB.
"""

import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import torch
from torch import Tensor
from transformers import AutoTokenizer, BertConfig, BertForSequenceClassification

import kanops

PRETRAINED = "sentence-transformers/all-MiniLM-L6-v2"
SWAPPED_BLOCKS = 2
HIDDEN = 64  # The KAN layers are this wide, where the originals have 1,536 units.

# The adjectives of the test are not among those of training, so it needs what was pretrained.
THINGS = ("film", "meal", "hotel", "book", "concert", "service")
TRAIN = (
    ("awful", "boring", "poor", "terrible", "dull", "bad", "nasty", "disappointing"),
    ("great", "lovely", "superb", "good", "delightful", "excellent", "pleasant", "amazing"),
)
TEST = (("horrible", "dreadful", "lousy"), ("wonderful", "fantastic", "brilliant"))


class KANBert(BertForSequenceClassification):
    """The swap is in the constructor, so `from_pretrained` builds the same model again."""

    def __init__(self, config: BertConfig) -> None:
        super().__init__(config)
        width = config.hidden_size
        for block in self.bert.encoder.layer[-SWAPPED_BLOCKS:]:
            # New names keep the checkpoint's own feed-forward weights from being loaded here.
            block.intermediate = kanops.KANLinear(width, HIDDEN, grid_range=(-3, 3))
            block.output.dense = torch.nn.Sequential(kanops.ChebyKANLinear(HIDDEN, width, degree=3))
        self.post_init()


def encode(source: str | Path, adjectives: tuple[tuple[str, ...], ...]) -> dict[str, Tensor]:
    pairs = [
        (f"the {thing} was {word}", label)
        for label, words in enumerate(adjectives)
        for thing, word in product(THINGS, words)
    ]
    texts, labels = zip(*pairs, strict=True)
    batch = AutoTokenizer.from_pretrained(source)(list(texts), padding=True, return_tensors="pt")
    return {**batch, "labels": torch.tensor(labels)}


def fine_tune(model: KANBert, batch: dict[str, Tensor], steps: int) -> None:
    model.train().requires_grad_(False)
    for part in (model.bert.encoder.layer[-SWAPPED_BLOCKS:], model.bert.pooler, model.classifier):
        part.requires_grad_()
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 1e-3)
    for _ in range(steps):
        optimizer.zero_grad()
        model(**batch).loss.backward()
        optimizer.step()


@torch.no_grad()
def predict(model: KANBert, source: str | Path) -> Tensor:
    return model.eval()(**encode(source, TEST)).logits


def main(source: str | Path = PRETRAINED, steps: int = 30) -> tuple[float, float]:
    torch.manual_seed(0)
    model = KANBert.from_pretrained(source, num_labels=2)
    fine_tune(model, encode(source, TRAIN), steps)
    logits = predict(model, source)
    accuracy = (logits.argmax(-1) == encode(source, TEST)["labels"]).float().mean().item()
    print(f"{accuracy:.0%} of the sentences with new adjectives are right")

    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        AutoTokenizer.from_pretrained(source).save_pretrained(folder)
        subprocess.run([sys.executable, __file__, folder], check=True)
        difference = (torch.load(Path(folder, "logits.pt")) - logits).abs().max().item()
    print(f"Loaded in a new process, the logits differ by {difference:.1g}")
    return accuracy, difference


def reload(folder: str) -> None:
    torch.save(predict(KANBert.from_pretrained(folder), folder), Path(folder, "logits.pt"))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        reload(sys.argv[1])
    else:
        main()
