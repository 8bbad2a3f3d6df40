"""From frames and files to checked arrays. Not public."""
