"""Forward stagewise regression: FS (ESL 3.3.3) and FS_ε (Algorithm 3.4)."""
