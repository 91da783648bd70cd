"""A small convolutional KAN beside a CNN, on scikit-learn's handwritten digits."""

import torch
from sklearn.datasets import load_digits
from torch import nn

import kanops


def main() -> dict[str, float]:
    torch.manual_seed(0)
    pixels, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    x = (pixels / 8 - 1).float().view(-1, 1, 8, 8)
    train, test = torch.randperm(len(x)).split(1400)
    features = {
        "KAN": [kanops.KANConv2d(1, 4, 3, padding=1), kanops.KANConv2d(4, 8, 3, stride=2)],
        "CNN": [nn.Conv2d(1, 12, 3, padding=1), nn.ReLU(), nn.Conv2d(12, 24, 3, 2), nn.ReLU()],
    }
    accuracy = {}
    for name, layers in features.items():
        model = nn.Sequential(*layers, nn.Flatten(), nn.LazyLinear(10))
        optimizer = torch.optim.AdamW(model.parameters(), 1e-2)
        for _ in range(15):
            for batch in train[torch.randperm(len(train))].split(100):
                optimizer.zero_grad()
                nn.functional.cross_entropy(model(x[batch]), labels[batch]).backward()
                optimizer.step()
        accuracy[name] = (model(x[test]).argmax(1) == labels[test]).float().mean().item()
        size = sum(p.numel() for p in model.parameters())
        print(f"{name}: {accuracy[name]:.1%} right, {size:,} parameters")
    return accuracy


if __name__ == "__main__":
    main()
