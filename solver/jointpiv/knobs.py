import os
def K(n,d): return type(d)(os.environ.get(n,d))
