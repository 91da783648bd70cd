"""Trains a KAN on scikit-learn's digits, freezes it, and runs it from a C program too."""

import subprocess
import tempfile
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import kanops

PROGRAM = r"""
#include <stdio.h>
#include "digits.h"

int main(void)
{
    float pixels[DIGITS_INPUTS], scores[DIGITS_OUTPUTS];
    while (fread(pixels, sizeof pixels, 1, stdin) == 1) {
        int best = 0;
        digits(pixels, scores);
        for (int n = 1; n < DIGITS_OUTPUTS; ++n)
            best = scores[n] > scores[best] ? n : best;
        printf("%d\n", best);
    }
    return 0;
}
"""


def train(x: Tensor, labels: Tensor) -> nn.Module:
    model = kanops.KAN([64, 64, 10])
    optimizer = torch.optim.AdamW(model.parameters(), 1e-2)
    for _ in range(20):
        for batch in torch.randperm(len(x)).split(100):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x[batch]), labels[batch]).backward()
            optimizer.step()
    return model


def classify_in_c(model: nn.Module, x: Tensor) -> Tensor:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        kanops.export_c(model, folder / "digits.c", name="digits")
        (folder / "main.c").write_text(PROGRAM)
        command = ["cc", "-std=c99", "-O2", "main.c", "digits.c", "-lm", "-o", "classify"]
        subprocess.run(command, cwd=folder, check=True)
        printed = subprocess.check_output([folder / "classify"], input=x.numpy().tobytes())
    return torch.tensor([int(line) for line in printed.split()])


def main() -> dict[str, float]:
    torch.manual_seed(0)
    pixels, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    x = (pixels / 8 - 1).float()  # into the grid's range, -1 to 1
    seen, unseen = torch.randperm(len(x)).split(1400)
    model = train(x[seen], labels[seen])

    frozen = kanops.freeze(model, x[seen])
    print(frozen.freeze_report)
    with torch.no_grad():
        guesses = {"trained": model(x[unseen]).argmax(1), "frozen": frozen(x[unseen]).argmax(1)}
    guesses["in C"] = classify_in_c(model, x[unseen])

    accuracy = {}
    for name, guess in guesses.items():
        accuracy[name] = (guess == labels[unseen]).float().mean().item()
        print(f"{name}: {accuracy[name]:.1%} right")
    return accuracy


if __name__ == "__main__":
    main()
