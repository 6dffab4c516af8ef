"""How a JAX function runs on concrete data."""
