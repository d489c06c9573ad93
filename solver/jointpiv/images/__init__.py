"""Camera images: their file formats, and the way from grey values to particle images on a background of zero.

An image is (rows, columns). A pixel is given as (x, y), which is its column and then its row.
"""
