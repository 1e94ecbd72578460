"""The small train of tubes."""

from tubes import train_of

plant = train_of(1)
