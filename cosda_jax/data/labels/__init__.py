"""From label files to class indices. How a set stores them is decided once, in `census`."""
