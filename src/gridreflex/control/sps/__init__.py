"""System protection schemes that are designed and armed online (Pedersen, paper E)."""
