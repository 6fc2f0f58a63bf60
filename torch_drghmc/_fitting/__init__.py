"""What positions and gradients tell of a density: its peaks, its metric and its centring."""
