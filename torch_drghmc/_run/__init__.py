"""The loop around the kernel: random stream, storage, checkpoints and ranks."""
