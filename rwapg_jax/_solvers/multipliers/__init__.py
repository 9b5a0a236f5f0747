"""Any sum of terms, as a sequence of problems whose prox is exact."""
