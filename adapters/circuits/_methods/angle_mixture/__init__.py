"""The `angle-mixture` method: an IQP circuit as a mixture of independent bits over hidden spins."""
