"""Nowcasts with the arguments and array shapes of pysteps."""

from bayes_stcar.operations.pysteps import forecast

__all__ = ["forecast"]
