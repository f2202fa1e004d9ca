"""Reading the user's files, and writing results.

There is a reader for each kind of input: ``covariance``, ``observations`` and ``stations``
(readings), ``sites``, ``regions``, ``candidates`` (an experiment's runs) and ``constraints``. The
package ``formats`` turns a file's bytes into a table, and ``tables`` works out what the table's
rows and columns mean. ``files`` and ``cells`` hold the checks that all readers share.
"""
