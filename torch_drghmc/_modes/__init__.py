"""Tell the modes that the chains have found apart, and move between them."""
