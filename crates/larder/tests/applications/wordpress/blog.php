<?php
// Adds to the installed site what a blog has: pretty permalinks, comments and a protected post.
$_SERVER['HTTP_HOST'] = 'site.test';
require ABSPATH . 'wp-load.php';

$wp_rewrite->set_permalink_structure('/%postname%/');
flush_rewrite_rules(false);
update_option('show_avatars', 0);
wp_update_post(['ID' => 1, 'comment_status' => 'open', 'post_name' => 'open-day']);
$post = ['post_author' => 1, 'post_status' => 'publish'];
wp_insert_post($post + [
    'import_id' => 30,
    'post_title' => 'Members',
    'post_content' => 'The door code is 4711',
    'post_password' => 'friend',
]);
wp_insert_post($post + ['import_id' => 40, 'post_title' => 'Привет']);
