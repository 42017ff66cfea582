"""Problems whose rows are split over processes. Loaded only for `group=`."""
