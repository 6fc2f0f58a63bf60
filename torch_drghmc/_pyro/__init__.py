"""Sites to flat vectors and back. Nothing outside this folder imports Pyro."""
