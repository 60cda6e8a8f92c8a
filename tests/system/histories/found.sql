-- What histories have found, each reduced to a few statements. stage.rs has the notation.
\shards 2
