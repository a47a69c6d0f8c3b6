"""Block vectors, loops that batch and shard, and floating-point helpers."""
