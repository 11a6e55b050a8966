"""Why one row's risk differs from a typical row's, column by column."""
