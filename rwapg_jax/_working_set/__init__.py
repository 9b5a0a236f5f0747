def presolve(loop, start): return start, 0
