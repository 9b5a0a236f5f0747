"""What JAX and XLA need: pytrees, staging, loops, sharding. There is no optimisation in here."""
