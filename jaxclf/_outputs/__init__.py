"""Ways out of the library: files, C, MPC and python-control."""
