"""Check every feature on a device, time it beside the CPU and NumPyro, and write a report."""
