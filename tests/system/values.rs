//! Every value that commits is shipped and read back.
