"""Lets Beam's --setup_file stage this package on workers. The metadata is in pyproject.toml."""

from setuptools import setup

setup()
