"""The form: a problem as sparse rows, bounds and smooth terms, by node. Its presolve and scaling."""
