"""Files in and out.

There is a reader for each thing that users bring: ``covariance``, ``observations``, ``sites``,
``candidates`` and ``constraints``. Each gets a table from ``formats``, and asks ``tables`` what
it means. ``files`` and ``cells`` serve all of them.
"""
