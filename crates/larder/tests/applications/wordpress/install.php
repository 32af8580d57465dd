<?php
// Installs a site with an administrator, a public post and a private one.
define('WP_INSTALLING', true);
$_SERVER['HTTP_HOST'] = 'site.test';
require ABSPATH . 'wp-load.php';
require ABSPATH . 'wp-admin/includes/upgrade.php';

// Takes the place of WordPress's sample posts. These are old, so that a lifetime guessed from a
// feed's Last-Modified outlasts any test.
function wp_install_defaults(int $author): void
{
    $post = ['post_author' => $author, 'post_date' => '2020-01-01 00:00:00'];
    wp_insert_post($post + ['import_id' => 1, 'post_status' => 'publish', 'post_title' => 'Open day']);
    wp_insert_post($post + ['import_id' => 2, 'post_status' => 'private', 'post_title' => 'Secret plan']);
}

wp_install('A blog', 'admin', 'admin@site.test', false, '', 'sesame');
