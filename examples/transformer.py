"""A transformer block with KAN feed-forward layers learns to reverse sequences."""

import torch
from torch import nn

import kanops

SYMBOLS, LENGTH, WIDTH = 10, 6, 32


def main() -> float:
    torch.manual_seed(0)
    block = nn.TransformerEncoderLayer(WIDTH, 4, 32, dropout=0, batch_first=True, norm_first=True)
    kanops.replace_linear(block, "linear1", kanops.KANLinear, grid_range=(-3, 3))
    kanops.replace_linear(block, "linear2", kanops.MixtureOfKAN, experts=["cheby"] * 4)
    # A token stands for a symbol at a position.
    model = nn.Sequential(nn.Embedding(SYMBOLS * LENGTH, WIDTH), block, nn.Linear(WIDTH, SYMBOLS))
    positions = SYMBOLS * torch.arange(LENGTH)

    optimizer = torch.optim.AdamW(model.parameters(), 1e-2)
    for _ in range(250):
        symbols = torch.randint(SYMBOLS, (64, LENGTH))
        loss = nn.functional.cross_entropy(model(symbols + positions).mT, symbols.flip(1))
        optimizer.zero_grad()
        (loss + 0.01 * kanops.balance_loss(model)).backward()
        optimizer.step()

    symbols = torch.randint(SYMBOLS, (500, LENGTH))
    with torch.no_grad():
        right = model.eval()(symbols + positions).argmax(-1) == symbols.flip(1)
    print(f"{right.float().mean():.1%} of the symbols are right")
    return right.float().mean().item()


if __name__ == "__main__":
    main()
