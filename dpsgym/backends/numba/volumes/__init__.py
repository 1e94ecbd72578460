"""The general solver: a conservative method of lines on finite volumes."""
