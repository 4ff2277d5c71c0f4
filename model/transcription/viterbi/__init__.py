"""Mode `paper`: each segment's best intervals, stitched to those of the segment before."""
