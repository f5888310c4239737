"""Site-resolved energies of vacancies, solutes and interstitials."""
