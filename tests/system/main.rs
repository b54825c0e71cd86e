//! The built binary, on real processes, sockets and files.

mod applets;
mod cluster;
mod commands;
mod delivery;
mod formats;
mod harness;
mod intruders;
mod language;
mod library;
mod manual;
mod mistakes;
mod partitions;
mod policies;
mod publishing;
mod supervision;
