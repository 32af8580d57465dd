//! One filter for trailers, whatever the version and the direction.

use larder_scenarios::*;

const TRAILERS: &str = "host: evil.test\nx-forwarded-for: 10.0.0.1\nx_forwarded_for: 10.0.0.1\n\
    x-real-ip: 10.0.0.1\nx_original_url: /admin\nx-forwarded-user: root\nforwarded: for=a\n\
    cookie: a=b\nauthorization: Basic YQ\nproxy-authorization: Basic YQ\ncontent_length: 1\n\
    larder-member: x\ngrpc-status: 0\nx-checksum: 7";
const GRPC: &str = "Content-Type: application/grpc";

#[track_caller]
fn has_only_harmless_trailers(message: &Message) {
    let names: Vec<_> = message.trailers.iter().map(|(name, _)| name.as_str()).collect();
    assert_eq!(names, ["grpc-status", "x-checksum"]);
}

fn chunks_with_trailers() -> Vec<u8> {
    [chunk("body"), format!("0\r\n{}\r\n\r\n", TRAILERS.replace('\n', "\r\n")).into()].concat()
}

#[test]
fn http2_uploads_trailers_are_filtered_for_an_http1_origin() {
    let origin = Origin::always(reply(200, "", ""));
    let larder = Larder::reverse(&origin);
    let client = Http2Client::plain(larder.connect());
    client.open("POST", "/", "").send("body").end(TRAILERS).finish().is(200, "");
    has_only_harmless_trailers(&origin.last());
}

#[test]
fn http2_trailers_are_filtered_both_ways_and_grpcs_pass() {
    let origin = Http2Origin::new(None, 100);
    let larder = Larder::with(|setup| _ = setup.route(&[origin.url("")]));
    let connection = Http2Client::plain(larder.connect());
    let (mut client, mut server) = (connection.open("POST", "/a.B/C", GRPC), origin.call());
    client.send("question").end(TRAILERS);
    has_only_harmless_trailers(&server.finish());
    server.respond(200, GRPC).send("answer").end(TRAILERS);
    has_only_harmless_trailers(client.finish().is(200, "answer"));
}

#[test]
fn http1_trailers_are_filtered_both_ways() {
    let origin = Origin::always([head(200, CHUNKED), chunks_with_trailers()].concat());
    let larder = Larder::reverse(&origin);
    let mut client = larder.start("POST", "/", &format!("{CHUNKED}\nTE: trailers"));
    has_only_harmless_trailers(client.send(chunks_with_trailers()).finish().is(200, "body"));
    has_only_harmless_trailers(&origin.last());
}
