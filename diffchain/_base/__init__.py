"""What every layer uses: checks, compilation, linear algebra, files and printing."""
