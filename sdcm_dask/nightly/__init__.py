"""The nightly job: link accounts, fit from the last model, check the result, and publish a review list."""
