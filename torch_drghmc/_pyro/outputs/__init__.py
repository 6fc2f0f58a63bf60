"""What follows from finished draws: scores, discrete draws, predictions and export."""
