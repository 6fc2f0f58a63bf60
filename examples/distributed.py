"""Split the chains over processes, with a checkpoint.

torchrun --nnodes 1 --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import argparse
import os

import pyro
import pyro.distributions as dist
import torch
import torch.distributed

from torch_drghmc import DRGHMC, MCMC


def model(counts):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("days", len(counts)):
        pyro.sample("counts", dist.Poisson(rate), obs=counts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--checkpoint", help="a folder; the same command resumes from it")
    options = parser.parse_args()
    if options.device == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    torch.distributed.init_process_group("nccl" if options.device == "cuda" else "gloo")

    mcmc = MCMC(
        DRGHMC(model),
        num_samples=50,
        num_chains=1001,
        seed=0,
        checkpoint=options.checkpoint,
        process_group=torch.distributed.group.WORLD,
    )
    mcmc.run(torch.tensor([3.0, 5, 2, 4], device=options.device))
    everything = mcmc.result.gather()  # Every rank must call this.
    if torch.distributed.get_rank() == 0:
        mcmc.summary()
        print(f"Gathered {tuple(everything.draws.shape)}; the exact mean is 3.2.")
    torch.distributed.destroy_process_group()
