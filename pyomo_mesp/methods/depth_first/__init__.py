"""What the methods share that prepare tables and then search depth first in compiled code."""
