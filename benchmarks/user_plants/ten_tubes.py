"""The large train of tubes."""

from tubes import train_of

plant = train_of(10)
