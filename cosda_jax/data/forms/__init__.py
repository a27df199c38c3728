"""Recognises and reads each way of storing labels, such as mask folders, COCO or YOLO.

Each way is called a label form. It has one module here, and one row in `table.FORMS`.
"""
