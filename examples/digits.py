"""A KAN classifier beside an MLP, on scikit-learn's handwritten digits."""

import time

import torch
from sklearn.datasets import load_digits
from torch import nn

import kanops


def main() -> dict[str, float]:
    torch.manual_seed(0)
    pixels, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    x = (pixels / 8 - 1).float()  # into the grid's range, -1 to 1
    train, test = torch.randperm(len(x)).split(1400)
    models = {
        "KAN": kanops.KAN([64, 16, 10]),
        "MLP": nn.Sequential(nn.Linear(64, 160), nn.ReLU(), nn.Linear(160, 10)),
    }
    accuracy = {}
    for name, model in models.items():
        optimizer = torch.optim.AdamW(model.parameters(), 1e-2)
        began = time.perf_counter()
        for _ in range(20):
            for batch in train[torch.randperm(len(train))].split(100):
                optimizer.zero_grad()
                nn.functional.cross_entropy(model(x[batch]), labels[batch]).backward()
                optimizer.step()
        seconds, size = time.perf_counter() - began, sum(p.numel() for p in model.parameters())
        accuracy[name] = (model(x[test]).argmax(1) == labels[test]).float().mean().item()
        print(f"{name}: {accuracy[name]:.1%} right, {size:,} parameters, {seconds:.1f} s")
    return accuracy


if __name__ == "__main__":
    main()
