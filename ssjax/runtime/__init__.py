"""How a JAX function runs on concrete data: compiling, sharing kernels, and keeping programs."""
