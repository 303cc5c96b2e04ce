from contextlib import nullcontext as without
METHODS = []
