"""The nightly job: link accounts, fit from last night's model, check the result, and publish a review list."""
