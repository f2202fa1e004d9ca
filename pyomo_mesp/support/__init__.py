"""What every other folder uses: errors, results, limits, work, threads and compiled code."""
