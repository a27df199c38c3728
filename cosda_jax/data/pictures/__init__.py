"""Decodes image files to arrays, whatever their format, bit depth, bands or orientation.

A "picture" is a decoded file, which may be a photo or a label. A "photo" is a picture prepared for
the network. An image is "deep" if it has more than 8 bits a channel.
"""
