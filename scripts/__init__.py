"""Benchmarks, reproductions and long tests. The Makefile names them all."""
