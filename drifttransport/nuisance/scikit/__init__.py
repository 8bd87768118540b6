"""scikit-learn estimators as learners. Importing these modules imports scikit-learn."""
