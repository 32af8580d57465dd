//! No client gets the wrong content, and no server the wrong secret. Most of these faults lie where two
//! features meet, so most tests run in every mode that they concern.
#![cfg(test)]

mod cache_control;
mod claims;
mod cookies;
mod ignored_query;
mod impostors;
mod logins;
mod ordering;
mod private_objects;
mod revalidation;
mod rig;
mod steering;
mod variants;
