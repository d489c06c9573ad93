"""From frames to a result: preparing the problem, the one outer loop, and the verdict on what it found."""
