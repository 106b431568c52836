"""Results, input checks, centring and scaling, and linear algebra."""
