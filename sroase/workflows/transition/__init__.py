"""Order-disorder and demixing transitions. Internally, temperatures are kT in eV."""
