"""Files: tables as people save them, NONMEM records and SBML."""
