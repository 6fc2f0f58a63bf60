"""A density in plain torch: a regression whose predictors are nearly collinear and unscaled."""

import argparse

import torch

from torch_drghmc import sample

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    torch.manual_seed(0)
    year = torch.linspace(1990, 2020, 100, device=device)
    x = torch.stack([torch.ones_like(year), year])
    y = 0.3 * (year - 2000) + torch.randn_like(year)

    def log_prob(coefficients):  # (chains, 2) to (chains,)
        return -(y - coefficients @ x).square().sum(-1) / 2

    result = sample(log_prob, torch.randn(1024, 2, device=device), num_samples=50, seed=0)
    result.summary()
    print(
        "Least squares:", torch.linalg.lstsq(x.T.cpu().double(), y.cpu().double()).solution.tolist()
    )
