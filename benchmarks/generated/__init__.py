"""Small Pyro models drawn at random, and judged by quadrature."""
