"""Special quasirandom structures (SQS), and small cells for a target order."""
