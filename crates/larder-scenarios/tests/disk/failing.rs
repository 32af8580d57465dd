use std::io::ErrorKind;

use larder_proxy::Purge;
use larder_scenarios::*;

use crate::rig::*;

#[test]
fn downloads_complete_while_the_disk_fails_and_caching_resumes_unaided() {
    let (body, full, broken) = (noise(8 * SLICE), ErrorKind::StorageFull, ErrorKind::Other);
    for fault in [
        Fault::Writes(full),
        Fault::Writes(ErrorKind::ReadOnlyFilesystem),
        Fault::Everything(broken),
    ] {
        let (server, drive) = (FileServer::new(TAGGED, &body), Drive::new());
        let (rig, url) = (Rig::on(&drive, 0, 64 * MIB), |name: &str| server.origin.url(name));
        rig.get(&url("/old"), "");
        drive.set(fault);
        rig.get(&url("/new"), "").is(200, &body);
        rig.get(&url("/part"), &range(5, SLICE + 9)).is(206, &body[5..SLICE + 9]);
        rig.get(&url("/old"), "").is(200, &body);
        assert!(rig.usage().errors > 0);
        drive.set(Fault::None);
        eventually(|| rig.get(&url("/new"), "").is(200, &body).cache_status() == "hit");
    }
}

#[test]
fn readers_go_on_when_the_disk_fails_or_hangs_in_mid_download() {
    let body = noise(8 * SLICE);
    for (fault, headers) in [
        (Fault::Writes(ErrorKind::StorageFull), FRESH),
        (Fault::Writes(ErrorKind::Other), TAGGED),
        (Fault::Hang, FRESH),
    ] {
        let (origin, drive, whole) = (Origin::scripted(), Drive::new(), reply(200, headers, &body));
        let rig = Rig::on(&drive, 0, 64 * MIB);
        let mut readers = [0; 2].map(|_| rig.start("GET", &origin.url("/"), ""));
        let mut call = origin.call();
        call.send(&whole[..2 * SLICE + 900]);
        readers
            .iter_mut()
            .for_each(|reader| _ = (reader.head(), reader.expect(&body[..2 * SLICE + 9])));
        drive.set(fault);
        std::thread::scope(|scope| {
            scope.spawn(|| call.answer(&whole[2 * SLICE + 900..]));
            for reader in &mut readers {
                scope.spawn(|| _ = reader.finish().is(200, &body));
            }
            let second = origin.call();
            let answer = serve_file(&second.request, headers, &body);
            second.answer(answer);
        });
        drive.set(Fault::None);
    }
}

#[test]
fn damage_anywhere_is_never_served_and_is_fetched_again() {
    for (length, file, offset) in
        [(1000, "pack", 900), (3 * SLICE, "body", SLICE + 1), (70 * SLICE, "body", 69 * SLICE)]
    {
        for headers in [TAGGED, FRESH] {
            let (body, drive) = (noise(length), Drive::new());
            let (server, rig) = (FileServer::new(headers, &body), Rig::on(&drive, 0, 64 * MIB));
            rig.get(&server.url, "");
            rig.disk().close();
            drive.rot(file, offset);
            let rig = Rig::on(&drive, 0, 64 * MIB);
            (0..2).for_each(|_| _ = rig.get(&server.url, "").is(200, &body));
            rig.get(&server.url, "").is(200, &body).hit();
            assert_eq!(rig.usage().damaged, 1);
        }
    }
}

#[test]
fn a_read_only_directory_serves_what_it_has_and_a_purge_says_that_it_may_not_last() {
    let (server, drive) = (FileServer::new(TAGGED, b"kept"), Drive::new());
    let rig = Rig::on(&drive, 0, MIB);
    rig.get(&server.url, "");
    rig.disk().close();
    drive.set(Fault::Writes(ErrorKind::ReadOnlyFilesystem));
    let rig = Rig::on(&drive, 0, MIB);
    rig.get(&server.url, "").is(200, "kept").hit();
    assert_eq!(rig.purge(Purge::Everything), None);
    assert!(rig.get(&server.url, "").cache_status().starts_with("fwd=uri-miss"));
}

#[test]
fn small_objects_wait_for_a_stalled_disk_up_to_8_mib_and_the_rest_go_uncached() {
    let body = noise(100 * 1024);
    let origin = Origin::always(reply(200, FRESH, &body));
    for (count, kept) in [(80, 80..=80), (400, 81..=82)] {
        let drive = Drive::new();
        let rig = Rig::on(&drive, 0, 256 * MIB);
        drive.set(Fault::Hang);
        (0..count).for_each(|it| _ = rig.get(&origin.url(&format!("/{it}")), "").is(200, &body));
        drive.set(Fault::None);
        rig.disk().flush().unwrap();
        assert!(kept.contains(&rig.usage().entries), "{}", rig.usage().entries);
        rig.get(&origin.url("/79"), "").is(200, &body).hit();
    }
}
